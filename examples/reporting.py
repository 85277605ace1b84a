"""Printing and drawing that the examples share."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from examples.shared_data import output_path
from examples.synthetic import standard_errors


def ignore_convergence_warnings():
    """Comparisons over K fit too many components on purpose, and those mix slowly."""
    warnings.simplefilter("ignore", ConvergenceWarning)


def print_table(header, rows):
    """Print a Markdown table, a row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_recovery(title, model, truth):
    """Print true parameters beside their estimates."""
    summary, errors = model.summary(), standard_errors(model, truth)
    values = np.concatenate([np.ravel(getattr(truth, f"{name}_")) for name in model.posterior_])
    columns = zip(summary.labels, values, summary["mean"], summary["sd"], strict=True)
    print_table(
        [title, "true", "mean", "sd"],
        [[label, f"{true:.4g}", f"{mean:.4g}", f"{sd:.2g}"] for label, true, mean, sd in columns],
    )
    print(
        f"{title}: largest error {np.abs(errors).max():.1f} sd, largest R-hat "
        f"{summary['r_hat'].max():.3f}, smallest ESS {summary['ess'].min():.0f}"
    )


def panels(n_rows, n_columns):
    """Return a figure and its axes as a flat list."""
    from matplotlib import pyplot

    size = (4.6 * n_columns, 3.3 * n_rows)
    figure, axes = pyplot.subplots(n_rows, n_columns, figsize=size, layout="constrained")
    return figure, np.ravel(axes)


def save(figure, name):
    figure.savefig(output_path(name), dpi=90)
    print(f"Wrote {output_path(name)}")
