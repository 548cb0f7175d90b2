"""
From an hourly table to a model
===============================

Predict San Francisco's temperatures from Seattle's, a day at a time. The tables are
NOAA's for 2010, from the ``vega_datasets`` package. One day has only 23 hours, because
the clocks went forward, so its missing hour is interpolated.

The t-product assumes that an input has the same effect at every hour. An ordinary ridge
regression on the flat columns does not, and it predicts better here. It is always worth
comparing the two.
"""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from vega_datasets import local_data

from sktkaczmarz import TensorKaczmarzRegressor
from sktkaczmarz.preprocessing import TensorStandardScaler, fold_series

cities = {"Seattle": local_data.seattle_temps(), "San Francisco": local_data.sf_temps()}
hourly = pd.DataFrame({name: t.set_index("date")["temp"] for name, t in cities.items()})
days = fold_series(hourly, "1D", missing="interpolate")
X, y = days[["Seattle"]], days[["San Francisco"]]

X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
model = make_pipeline(TensorStandardScaler(), TensorKaczmarzRegressor(random_state=0))
model.fit(X_train, y_train)
flat = RidgeCV().fit(X_train.to_numpy(), y_train)
print(f"{len(days)} days. R² on held-out days:")
print(f"  t-product model {model.score(X_test, y_test):.3f}")
print(f"  flat RidgeCV    {flat.score(X_test.to_numpy(), y_test):.3f}")

day = X_test.index[0]
_, ax = plt.subplots(layout="constrained")
ax.plot(y_test.loc[day, "San Francisco"], color="#0072B2", label="observed")
ax.plot(
    model.predict(X_test).loc[day, "San Francisco"],
    "--",
    color="#D55E00",
    label="predicted",
)
ax.set(title=f"San Francisco, {day:%d %B %Y}", xlabel="hour", ylabel="temperature (°F)")
ax.legend()
plt.show()
