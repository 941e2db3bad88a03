"""Speed, memory and calibration figures. Run each as `python -m benchmarks.<name>`."""
