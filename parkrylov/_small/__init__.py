"""Ranges, polynomial bases and small dense exponentials. They need numpy and scipy only.

- ε: `ranges`, `variables`, `names`.
- Polynomials in ε: `families`, `expansion`, `polynomials`, `multipliers`, `cells`, `extremes`.
- Coefficients: `expressions`, `enclosures`, `series`, `coefficients`, `smoothness`, `monomials`,
  `fits`.
- Signals: `signals`, `waveforms`, `sampling`, `increments`, `convolution`.
- Small exponentials: `exponential`; `graded` for the paper's method.
- The stiff method's small model: `forcing`, `modes`, `ladder`, `separation`, `projection`,
  `descriptor`, `abscissa`, `interpolation`.
- Bounds: `apriori`, `growth`. Helpers: `gram`, `recent`, `sizes`.
"""
