import socket

import pytest

BATCH = """
import numpy as np, pytest, jmsf
from references import GHM, SA4, canonical, error, product, stable_batch
jax.config.update("jax_enable_x64", True)
true = stable_batch(0, 11, 2, 3)
true[1], true[9] = canonical(SA4), canonical(GHM)
P = product(true)
sharded, single = jmsf.factorize_sharded(P), jmsf.factorize(P)
assert error(sharded.factor, true).max() < 1e-13
np.testing.assert_allclose(sharded.factor, single.factor, atol=1e-14)
np.testing.assert_array_equal(sharded.zeros_on_circle, single.zeros_on_circle)
P[7, 1] *= 20
with pytest.raises(jmsf.FactorizationError, match="index 7"):
    jmsf.factorize_sharded(P)
with pytest.raises(Exception, match="index 7: P is indefinite"):
    jax.jit(lambda P: jmsf.factorize_sharded(P).factor.sum())(P).block_until_ready()
print("agreed on", jax.device_count(), "devices")
"""

FOUR_DEVICES = f"""
import jax
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
{BATCH}
solve = jax.jit(lambda P: jmsf.factorize_sharded(P, throw=False)).lower(P[:8]).compile()
words = "all-reduce", "all-gather", "all-to-all", "collective-"
assert not any(word in solve.as_text() for word in words)
assert error(solve(P[:8]).factor, true[:8])[:7].max() < 1e-13
"""

TWO_PROCESSES = f"""
import sys, jax
jax.config.update("jax_platforms", "cpu")
address = "127.0.0.1:" + sys.argv[1]
jax.distributed.initialize(
    address, 2, int(sys.argv[2]),
    coordinator_bind_address=address, cluster_detection_method="deactivate",
)
{BATCH}
"""


@pytest.mark.any_executor
@pytest.mark.slow
def test_four_devices_agree_with_one_and_do_not_communicate(run_python):
    assert "agreed on 4 devices" in run_python("-c", FOUR_DEVICES)


@pytest.mark.any_executor
@pytest.mark.slow
def test_two_processes_agree_with_one(python):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    processes = [python("-c", TWO_PROCESSES, port, index) for index in range(2)]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all("agreed on 2 devices" in output for output in outputs), outputs
