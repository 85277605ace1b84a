"""Work on draws: relabelling, diagnostics, predictions, criteria, summary and export."""
