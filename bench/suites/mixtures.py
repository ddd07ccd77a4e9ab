"""Bars G0 to G4: an iteration of a full-covariance Gaussian mixture."""

import importlib.metadata
import os
import platform

import jax

from bench.iteration_cost import Case, fastest_peer, floor, machine_limits, measure
from bench.measure import Table, verdict

BARS = {
    Case("G0", 256, 2, 3, restarts=1, iterations=100, peer_restarts=1): 1,
    Case("G1", 256, 2, 3, restarts=256, iterations=100, peer_restarts=16): 12,
    Case("G2", 20_480, 2, 5, restarts=64, iterations=25, peer_restarts=2): 30,
    Case("G3", 20_480, 8, 8, restarts=32, iterations=25, peer_restarts=2): 20,
    Case("G4", 20_480, 32, 16, restarts=8, iterations=15, peer_restarts=1): 7,
}
OTHERS = ["scikit-learn", "gmmx", "pomegranate", "textbook JAX"]


def run():
    flops, exp = machine_limits()
    versions = [f"{p} {importlib.metadata.version(p)}" for p in ["jax", *OTHERS[:3]]]
    device = f"{jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores"
    yield Table(
        "machine",
        ["device", "float32 matrix product", "exp", "versions"],
        [[device, f"{flops / 1e9:.0f} GFLOP/s", f"{exp * 1e9:.2f} ns", ", ".join(versions)]],
    )
    speeds, details = [], []
    for case, bar in BARS.items():
        costs = measure(case)
        ours, double = costs["emjax"], costs["emjax float64"]
        ratio = costs[fastest_peer(costs)].warm / ours.warm
        times = [f"{costs[name].warm:.3g}" for name in ["emjax", *OTHERS]]
        speeds.append(
            [
                case.name,
                case.work,
                *times,
                f"{ratio:.{1 if ratio >= 1 else 2}f}×",
                f"{bar}×",
                verdict(ratio >= bar),
            ]
        )
        slowdown = f"{double.warm / ours.warm:.1f}×"
        firsts = [f"{ours.first:.1f}", f"{costs['gmmx'].first:.1f}"]
        details.append([case.work, f"{floor(case) / ours.warm:.0%}", slowdown, *firsts])
    columns = ["case", "work", "emjax", *OTHERS, "gain on fastest peer", "bar", "holds"]
    yield Table("mixtures", columns, speeds)
    columns = [
        "work",
        "share of the limit",
        "float64 cost",
        "first call, s",
        "gmmx's first call, s",
    ]
    yield Table("mixtures-detail", columns, details)
