"""Speed and memory beside the peers, as Markdown tables. All of it takes about five hours."""

import argparse
from pathlib import Path

import torch

from . import (
    approximate_models,
    approximation,
    batches,
    bessel,
    designs,
    estimator,
    exact_maps,
    fitting,
    fused,
    groups,
    intervals,
    jax_peer,
    joint,
    launches,
    levels,
    optimisation,
    real_data,
    responses,
    satellite,
    small_data,
    small_models,
    space_time,
    swap,
    tables,
    training,
    tutorial,
    varying,
)
from .harness import describe_machine, watch_for_contention

SECTIONS = {
    "bessel": bessel.run,
    "paper": bessel.run_paper_cases,
    "chebax": jax_peer.run,
    "fused": fused.run,
    "batches": batches.run,
    "training": training.run,
    "swap-fields": swap.run_fields,
    "swap-steps": swap.run_steps,
    "prediction-errors": tutorial.run_errors,
    "predictions": tutorial.run_predictions,
    "objectives": approximate_models.run,
    "gradients": swap.run_gradients,
    "small": small_models.run,
    "variational": small_models.run_variational,
    "regret": optimisation.run,
    "prior-choice": optimisation.run_choice,
    "launches": launches.run,
    "fitting": fitting.run,
    "estimator": estimator.run,
    "small-data": small_data.run,
    "small-times": small_data.run_times,
    "levels": levels.run,
    "intervals": intervals.run,
    "designs": designs.run,
    "table-designs": designs.run_tables,
    "fields": approximation.run_fields,
    "layouts": approximation.run_layouts,
    "averages": approximation.run_averages,
    "loss": approximation.run_loss,
    "varying": varying.run,
    "varying-large": varying.run_large,
    "tables": tables.run_simulated,
    "responses": responses.run,
    "presences": responses.run_dense,
    "presences-large": responses.run_large,
    "joint-kernel": joint.run_kernel,
    "joint-blocks": joint.run_blocks,
    "joint-large": joint.run_large,
    "groups": groups.run,
    "scaling": fitting.run_scaling,
    "after": fitting.run_after_the_fit,
    "growth": exact_maps.run_growth,
    "tree-fields": exact_maps.run_fields,
    "tree-steps": exact_maps.run_steps,
    "tree-after": exact_maps.run_after,
}
# These read published files, which are not shipped, from the folder given by --data.
ON_DATA = {
    "references": real_data.run_references,
    "swap": swap.run_published,
    "tutorial": tutorial.run,
    "kaust": approximation.run_kaust,
    "maps": exact_maps.run_published,
    "uci-small": tables.run_small,
    "small-tables": small_data.run_tables,
    "uci": tables.run_large,
    "uci-fixed": tables.run_large_fixed,
    "response-references": responses.run_references,
    "cloud": responses.run_cloud,
    "joint": joint.run_published,
    "products": space_time.run_products,
    "survey-design": designs.run_survey,
    "moss": groups.run_moss,
    "cod": space_time.run_cod,
    "rainfall": real_data.run_varying,
    "satellite-choice": satellite.run_choice,
    "satellite": satellite.run,
}
OPTIONAL = "botorch", "chebax", "gpboost", "jax", "matplotlib"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--only", nargs="+", choices=SECTIONS | ON_DATA)
    parser.add_argument("--data", type=Path, help="the folder of the published data sets")
    arguments = parser.parse_args()
    names = arguments.only or [*SECTIONS, *(ON_DATA if arguments.data else ())]
    if not arguments.data and set(names) & set(ON_DATA):
        parser.error(f"{', '.join(ON_DATA)} need --data")
    torch.set_num_threads(arguments.threads)
    print(describe_machine(arguments.device))
    print("SciPy's kv and scikit-learn's kernel use one thread; whole fits use as many as torch.")
    for name in names:
        try:
            with watch_for_contention():
                if name in ON_DATA:
                    ON_DATA[name](arguments.data)
                else:
                    SECTIONS[name](arguments.device)
        except ModuleNotFoundError as error:
            if error.name not in OPTIONAL:
                raise
            print(f"\nThe rest of `{name}` is skipped: it needs {error.name}.", flush=True)
