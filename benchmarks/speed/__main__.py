import argparse
from importlib import import_module

MEASURES = {
    "ingest": "in_process",
    "snapshot": "in_process",
    "state": "in_process",
    "replay": "whole_process",
    "tenfold": "whole_process",
    "kafka": "service",
    "lookups": "service",
}

parser = argparse.ArgumentParser(description="Speed and memory beside peers, as a Markdown table.")
parser.add_argument("measures", nargs="*", help=f"any of {', '.join(MEASURES)}; default: all")
parser.add_argument("--scale", type=float, default=1.0, help="the share of the usual size")
arguments = parser.parse_args()
if unknown := set(arguments.measures) - set(MEASURES):
    parser.error(f"no such measure: {', '.join(unknown)}")

print("| Measure | streamseg | Beside | Ratio |\n|---|---|---|---|")
for name in arguments.measures or MEASURES:
    module = import_module(f"benchmarks.speed.{MEASURES[name]}")
    for row in getattr(module, name)(arguments.scale):
        print(row, flush=True)
