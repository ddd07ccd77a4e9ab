"""Counts what a GPU would do to run a program, from the text of its optimised HLO.

After XLA's passes, each instruction that computes something is one kernel or one library call.
The host drives loops and branches, and must wait for the device whenever it needs a predicate.
"""

import dataclasses
import math
import re

# These only name memory that exists already.
_NO_KERNEL = {"after-all", "bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
# These touch only a part of their first operand.
_READS_PART = {"dynamic-slice", "gather", "slice"}
_WRITES_PART = "dynamic-update-slice"

_REFERENCE = re.compile(r"%([\w.-]+)")
_INSTRUCTION = re.compile(
    r"%(?P<name>\S+) = (?P<type>.+?) (?P<opcode>[a-z][\w-]*)\((?P<inside>[^)]*)\)(?P<after>.*)"
)
_ARRAY_TYPE = re.compile(r"\b(?:pred|[a-z]+(?P<bits>\d+)\w*)\[(?P<shape>[\d,]*)\]")
_CALLED = re.compile(r"\b(?:body|calls|to_apply|\w+_computations?)=(\{[^}]*\}|%[\w.-]+)")
_TRIP_COUNT = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


@dataclasses.dataclass(frozen=True)
class Counts:
    """The work of one call of a program.

    Attributes:
        launches: kernels and library calls.
        syncs: branches, and loops whose length is unknown when they are compiled. Such a loop
            counts as one turn, and a branch as its side with the most launches.
        bytes_moved: what the kernels read and write, as if there were no cache.
        longest_loop: the most times that loops of known length repeat any one kernel.
    """

    launches: int = 0
    syncs: int = 0
    bytes_moved: int = 0
    longest_loop: int = 1

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self.launches + other.launches,
            self.syncs + other.syncs,
            self.bytes_moved + other.bytes_moved,
            max(self.longest_loop, other.longest_loop),
        )

    def repeated(self, times: int) -> "Counts":
        """The counts of a loop that does this so many ``times``."""
        return Counts(*(times * count for count in dataclasses.astuple(self)))


@dataclasses.dataclass(frozen=True)
class _Instruction:
    """One line of HLO. ``inside`` is the text in its brackets, and ``after`` is what follows."""

    opcode: str
    nbytes: int
    inside: str
    after: str

    @property
    def operands(self) -> list[str]:
        return _REFERENCE.findall(self.inside)

    @property
    def called(self) -> list[str]:
        """The computations that it runs, apart from a loop's condition."""
        return _REFERENCE.findall(" ".join(_CALLED.findall(self.after)))


_Computation = dict[str, _Instruction]


def count(hlo: str) -> Counts:
    """The counts of the program that ``Compiled.as_text()`` printed as ``hlo``."""
    program: dict[str, _Computation] = {}
    for header, lines in re.findall(r"^((?:ENTRY )?%\S+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S):
        name = "ENTRY" if header.startswith("ENTRY") else header.removeprefix("%")
        program[name] = {
            line["name"]: _Instruction(
                line["opcode"], _nbytes(line["type"]), line["inside"], line["after"]
            )
            for line in _INSTRUCTION.finditer(lines)
        }
    return _count_computation(program, "ENTRY")


def _nbytes(type_: str) -> int:
    """The size of an array type such as ``f32[8,3]{1,0}``, or of a tuple of them."""
    return sum(
        math.prod(map(int, re.findall(r"\d+", array["shape"]))) * int(array["bits"] or 8) // 8
        for array in _ARRAY_TYPE.finditer(type_)
    )


def _count_computation(program: dict[str, _Computation], name: str) -> Counts:
    total, sync = Counts(), Counts(syncs=1)
    for instruction in program[name].values():
        if instruction.opcode in ("call", "conditional", "while"):
            options = [_count_computation(program, called) for called in instruction.called]
            inner = max(options, key=lambda counts: counts.launches)
            if known := _TRIP_COUNT.search(instruction.after):
                total += inner.repeated(int(known[1]))
            else:
                total += inner if instruction.opcode == "call" else inner + sync
        elif instruction.opcode not in _NO_KERNEL:
            total += Counts(launches=1, bytes_moved=_bytes_moved(program, name, instruction))
    return total


def _bytes_moved(program: dict[str, _Computation], name: str, kernel: _Instruction) -> int:
    """What one ``kernel`` of the computation ``name`` reads and writes."""
    sizes = [program[name][operand].nbytes for operand in kernel.operands]
    if kernel.opcode in _READS_PART:
        return 2 * kernel.nbytes
    if kernel.opcode == _WRITES_PART:
        return 2 * sizes[1]
    if kernel.opcode != "fusion":
        return sum(sizes) + kernel.nbytes

    fused, read, written = program[kernel.called[0]], 0, kernel.nbytes
    for parameter in (key for key, value in fused.items() if value.opcode == "parameter"):
        size, users = fused[parameter].nbytes, _users(fused, parameter)
        parts = [user for user, first in users if first and user.opcode in _READS_PART]
        updates = [user for user, first in users if first and user.opcode == _WRITES_PART]
        if updates:  # The array is changed in place, so the rest of it is not touched.
            written += sum(fused[update.operands[1]].nbytes for update in updates) - size
        elif len(parts) == len(users):
            read += min(size, sum(part.nbytes for part in parts))
        else:
            read += size
    return read + max(written, 0)


def _users(computation: _Computation, name: str) -> list[tuple[_Instruction, bool]]:
    """The instructions that take ``name`` or a bitcast of it, and whether as first operand."""
    users = []
    for key, instruction in computation.items():
        if name not in instruction.inside or name not in instruction.operands:
            continue
        if instruction.opcode == "bitcast":
            users += _users(computation, key)
        else:
            users.append((instruction, instruction.operands[0] == name))
    return users
