"""What the Hessian at a minimum tells: derivatives of the solution, and covariances."""
