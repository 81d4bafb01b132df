"""Running a plant: the controller, the estimator, and the state at rest."""
