"""The scikit-learn estimators, and the boundary at which their input is checked."""
