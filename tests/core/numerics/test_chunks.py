import jax
import jax.numpy as jnp

from emjax.core.numerics.chunks import chunk_rows, vmap_restarts


def rows_in_a_batch_of(*sizes):
    function = jax.jit(lambda _: jnp.zeros(chunk_rows(1024)))
    for _ in sizes:
        function = vmap_restarts(function)
    return jax.eval_shape(function, jax.ShapeDtypeStruct(sizes, "float32")).shape[-1]


def test_a_larger_batch_gets_smaller_chunks_on_a_gpu(as_on_a_gpu):
    assert rows_in_a_batch_of(128) == 4 * rows_in_a_batch_of(512) == 4 * rows_in_a_batch_of(16, 32)


def test_a_cpus_chunks_ignore_the_batch():
    assert rows_in_a_batch_of(1) == rows_in_a_batch_of(512)
