"""`python -m botorch_ext.accel`: run an unchanged program with BoTorch accelerated."""

from botorch_ext.accel.runner import main

if __name__ == "__main__":
    main()
