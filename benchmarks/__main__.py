"""Speed and memory beside the peers, as Markdown tables. All of it takes about half an hour."""

import argparse

import torch

from . import bessel, designs, fitting, training
from .harness import describe_machine, watch_for_contention

SECTIONS = {
    "bessel": bessel.run,
    "paper": bessel.run_paper_cases,
    "training": training.run,
    "fitting": fitting.run,
    "designs": designs.run,
    "scaling": fitting.run_scaling,
    "million": fitting.run_million,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    print(describe_machine(arguments.device))
    print("SciPy and scikit-learn use one thread; GPBoost uses as many as torch.")
    for name in arguments.only:
        with watch_for_contention():
            SECTIONS[name](arguments.device)
