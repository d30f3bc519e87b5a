"""A run in a process of its own: job.py DIRECTORY [PORT RANK]. It prints its summary."""

import json
import os
import signal
import sys

import jax

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[3]),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

import jaxbnp as bnp  # noqa: E402

if stop := os.environ.get("STOP_WITH"):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    flushes, fsync = iter(range(10**6)), os.fsync

    def stop_in_mid_write(descriptor):
        if next(flushes) == 4:
            os.kill(os.getpid(), getattr(signal, stop))
        fsync(descriptor)

    os.fsync = stop_in_mid_write

summary = bnp.simulate.summarize(
    bnp.StableProcess(0.5),
    jax.random.key(7),
    1030,
    x=[0.2, 0.5],
    block_size=100,
    directory=sys.argv[1],
    keep_values=True,
)
print(json.dumps([jax.device_count(), summary.mean.tolist(), summary.variance.tolist()]))
