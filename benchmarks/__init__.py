"""Speed, as ratios measured in one run on synthetic full-size granules."""
