import argparse
from importlib import import_module

MEASURES = {
    "ingest": "in_process",
    "checkpoints": "checkpoints",
    "pauses": "checkpoints",
    "replay": "whole_process",
    "orders": "in_process",
    "kafka": "service",
    "lookups": "service",
}
SLOW = {"cold": "service", "snapshot": "in_process", "tenfold": "whole_process"}
"""Each takes a minute or more, and is run only when named."""

parser = argparse.ArgumentParser(description="Speed and memory beside peers, as a Markdown table.")
parser.add_argument(
    "measures", nargs="*", help=f"by default {', '.join(MEASURES)}; also {', '.join(SLOW)}"
)
parser.add_argument("--scale", type=float, default=1.0, help="the share of the usual size")
arguments = parser.parse_args()
if unknown := set(arguments.measures) - set(MEASURES | SLOW):
    parser.error(f"no such measure: {', '.join(unknown)}")

print("| Measure | streamseg | Beside | Ratio |\n|---|---|---|---|")
for name in arguments.measures or MEASURES:
    module = import_module(f"benchmarks.speed.{(MEASURES | SLOW)[name]}")
    for row in getattr(module, name)(arguments.scale):
        print(row, flush=True)
