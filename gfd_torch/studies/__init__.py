"""Running a study: detectors × a source of blocks."""
