"""The likelihood of a model with process noise, with its hidden path integrated out.

An extended Kalman filter proposes, and a particle filter decides. The first is a system of ODEs for
the states' mean and covariance, which jumps at each observation, so the usual solver and samplers
serve it (`kalman.py`, `filtered.py`). It is exact if the model is linear and its observations are
normal. Otherwise the second weighs its draws, and it also draws the paths (`particles.py`). That is
the scheme of Vihola, Helske and Franks (2020). Each costs time in proportion to the path's length.
"""
