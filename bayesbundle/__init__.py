"""Fit ODEs to data with neural solution bundles, verified against a solver.

The public interface is `__all__` here and in `bayesbundle.propagation`.
"""

from typing import TYPE_CHECKING

from bayesbundle.runtime.lazy import exports

if TYPE_CHECKING:
    from bayesbundle import propagation as propagation
    from bayesbundle.analysis.choose import Choice as Choice
    from bayesbundle.analysis.choose import choose as choose
    from bayesbundle.analysis.compare import Comparison as Comparison
    from bayesbundle.analysis.compare import compare as compare
    from bayesbundle.analysis.design import design as design
    from bayesbundle.analysis.identifiability import Identifiability as Identifiability
    from bayesbundle.analysis.identifiability import identifiability as identifiability
    from bayesbundle.analysis.populations.exposure import exposure as exposure
    from bayesbundle.analysis.populations.records import records as records
    from bayesbundle.analysis.predict import predict as predict
    from bayesbundle.analysis.prediction import Prediction as Prediction
    from bayesbundle.analysis.profile import Profile as Profile
    from bayesbundle.analysis.profile import profile as profile
    from bayesbundle.analysis.update import update as update
    from bayesbundle.batch.calibrate import calibrate as calibrate
    from bayesbundle.batch.calibration import Calibration as Calibration
    from bayesbundle.batch.fit_many import fit_many as fit_many
    from bayesbundle.batch.fits import Fits as Fits
    from bayesbundle.bundle.bundle import Bundle as Bundle
    from bayesbundle.inference.find_map import find_map as find_map
    from bayesbundle.inference.fit import fit as fit
    from bayesbundle.inference.map_estimate import MapEstimate as MapEstimate
    from bayesbundle.inference.population.subjects import leave_one_out as leave_one_out
    from bayesbundle.likelihood.log_likelihood import log_likelihood as log_likelihood
    from bayesbundle.likelihood.solution import solve as solve
    from bayesbundle.model.model import Model as Model
    from bayesbundle.posterior.posterior import Posterior as Posterior
    from bayesbundle.propagation.probability import probability as probability
    from bayesbundle.propagation.propagate import propagate as propagate
    from bayesbundle.propagation.simulate import simulate as simulate
    from bayesbundle.pyro.bundle_likelihood import BundleLikelihood as BundleLikelihood
    from bayesbundle.pyro.model import pyro_model as pyro_model
    from bayesbundle.pyro.verify import verify as verify
    from bayesbundle.report.answer_plots import plot_choice as plot_choice
    from bayesbundle.report.answer_plots import plot_comparison as plot_comparison
    from bayesbundle.report.answer_plots import plot_design as plot_design
    from bayesbundle.report.answer_plots import plot_identifiability as plot_identifiability
    from bayesbundle.report.answer_plots import plot_profile as plot_profile
    from bayesbundle.report.corner_plot import plot_corner as plot_corner
    from bayesbundle.report.curve_plot import plot_curves as plot_curves
    from bayesbundle.report.figures import write_figures as write_figures
    from bayesbundle.report.fit_plot import plot_fit as plot_fit
    from bayesbundle.report.forecast_plot import plot_forecast as plot_forecast
    from bayesbundle.report.page import write_report as write_report
    from bayesbundle.report.propagation_plots import plot_density as plot_density
    from bayesbundle.report.propagation_plots import plot_fan as plot_fan
    from bayesbundle.report.propagation_plots import plot_sobol as plot_sobol
    from bayesbundle.report.rank_plot import plot_ranks as plot_ranks
    from bayesbundle.report.sensitivity_plot import plot_prior_sensitivity as plot_prior_sensitivity
    from bayesbundle.report.vpc_plot import plot_vpc as plot_vpc
    from bayesbundle.runtime.errors import InputError as InputError
    from bayesbundle.runtime.errors import UntrustworthyWarning as UntrustworthyWarning
    from bayesbundle.training.train import train as train

__version__ = "0.1.0"

__all__, __getattr__, __dir__ = exports(__name__, __file__)
