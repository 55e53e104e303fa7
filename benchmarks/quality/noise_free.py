"""The default for one objective without noise, against Optuna and a stock BoTorch loop."""

from benchmarks.studies.ranked import main

if __name__ == "__main__":
    main(__doc__, ["default", "batches", "boosting"])
