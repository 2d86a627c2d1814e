"""Published data sets, each with `.data` and `.sites` ready to fit."""

from factorjax.data.datasets import Dataset, danube, melbourne, swiss_rainfall

__all__ = ["Dataset", "danube", "melbourne", "swiss_rainfall"]
