"""The parts of a plan's report, which the pages of studies use too."""
