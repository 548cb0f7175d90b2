"""
How a river responds to the weather
===================================

Predict the daily discharge of the Fulda from the rain and the temperature of the last
60 days, with no tuning. The shaded bands show the uncertainty of each filter. The table
ships with ``spotpy`` (Houska et al. 2015, doi:10.1371/journal.pone.0145180).
"""

from importlib.resources import files

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.metrics import r2_score

from sktkaczmarz import ConvolutionRegressor
from sktkaczmarz.plot import FilterDisplay

table = pd.read_csv(
    files("spotpy") / "examples/cmf_data/fulda_climate.csv",
    skiprows=[1],
    index_col="date",
    parse_dates=True,
    date_format="%d.%m.%Y",
)
X = table[["Prec", "tmean"]].set_axis(["rain (mm)", "temperature (°C)"], axis=1)
y = table["Q"]

model = ConvolutionRegressor(lags=("0D", "59D")).fit(X[:"1985"], y[:"1985"])
# Predicting the whole table gives the first held-out days their past.
predicted = model.predict(X)
print(f"R² on the held-out years: {r2_score(y['1986':], predicted['1986':]):.3f}")

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
FilterDisplay.from_estimator(model, ax=left)
left.set(xlabel="lag in days", ylabel="m³/s for one unit")
right.plot(y["1987"], color="#0072B2", label="observed")
right.plot(predicted["1987"], "--", color="#D55E00", label="predicted")
right.set(ylabel="discharge (m³/s)")
right.legend()
plt.show()
