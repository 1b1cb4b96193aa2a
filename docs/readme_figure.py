"""Draw the README's picture: python docs/readme_figure.py."""

from pathlib import Path

import causaldata
import matplotlib.pyplot as plt

import statsmodels_panelte as pte

castle = causaldata.castle.load_pandas().data
castle["law"] = castle.groupby("sid")["lag0"].cumsum()
study = pte.did("l_homicide ~ law | sid + year", castle).fit()
figure, axes = plt.subplots(figsize=(6.4, 3), layout="constrained")
study.plot(ax=axes)
figure.savefig(Path(__file__).with_name("event_study.png"), dpi=110)
