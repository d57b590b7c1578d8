"""Many copies of a plant advanced side by side, for builds and evaluations alike."""
