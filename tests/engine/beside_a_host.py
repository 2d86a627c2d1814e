"""Take one CPU device for an accelerator and another for its host, and print as JSON where each
kind of work ran."""

import importlib
import json
import warnings

import jax
from loaded_programs import devices_used

import factorjax as fj
from factorjax.engine import devices

jax.config.update("jax_disable_most_optimizations", True)
warnings.simplefilter("ignore")
devices._host = lambda: jax.devices()[1]
gusts, levels = fj.datasets.simulated(), dict.fromkeys("abcd", 35)
fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites)


def devices_of(work, *arguments, **options):
    devices_used()
    work(*arguments, **options)
    return devices_used()


found = {
    "fit": devices_of(fj.fit_maxima, gusts.data, "brown-resnick", gusts.sites),
    "risk": devices_of(fj.exceedance_probability, fit, levels),
    "simulation": devices_of(fj.simulate, fit, 10),
    "posterior": devices_of(fj.sample_posterior, fit, 20, 20, 1),
}
with jax.default_device(jax.devices()[0]):
    found["chosen"] = devices_of(fj.exceedance_probability, fit, levels)
importlib.import_module("factorjax.posterior.sample_posterior")._TERMS_ON_THE_HOST = 100
found["large posterior"] = devices_of(fj.sample_posterior, fit, 20, 20, 1)
print(json.dumps(found))
