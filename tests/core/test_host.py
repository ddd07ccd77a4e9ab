"""A container's limit on memory is found, however its control groups are mounted."""

import pytest

from emjax.core.runtime.host import cgroup_limits


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": "max\n"}, []),
        ("0::/a/b", {"a/b/memory.max": "max\n", "a/memory.max": "500\n"}, [500]),
        ("3:cpu:/x\n2:memory:/docker/x", {"memory/memory.limit_in_bytes": "700\n"}, [700]),
        (None, {}, []),
    ],
)
def test_limits_of_control_groups(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_limits(tmp_path)) == expected
