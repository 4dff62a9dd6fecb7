"""The Lyapunov, Riccati and Kalman equations, and sampling, each with its derivative."""
