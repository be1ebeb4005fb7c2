"""Where a study or a training run gets its blocks."""
