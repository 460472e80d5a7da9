// The paper's posterior for its van der Pol design, untempered, with dense Gaussian-process matrices.
// The curves x and the random effects b are integrated out by TMB's Laplace approximation.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(time);         // (grid)
  DATA_IVECTOR(observed);    // (samples) the node of each, from 0
  DATA_MATRIX(y);            // (samples, subjects)
  DATA_ARRAY(curve_root);    // (grid, grid, subjects) the inverse Cholesky factor of C
  DATA_ARRAY(slope_mean);    // m, so that E[x' | x] = m x
  DATA_ARRAY(slope_root);    // the inverse Cholesky factor of K
  PARAMETER_VECTOR(eta);
  PARAMETER_VECTOR(factor);  // of Sigma: log (1, 1), (2, 1), log (2, 2)
  PARAMETER(log_noise);
  PARAMETER_MATRIX(b);       // (2, subjects)
  PARAMETER_MATRIX(x);       // (grid, subjects)

  Type first = exp(factor(0)), cross = factor(1), second = exp(factor(2)), noise = exp(log_noise);
  Type wide = 31.62;
  // Normal(0, 1000), inverse gamma(0.01, 0.01) on the variance, and inverse Wishart(3, 0.01 I).
  Type cost = -sum(dnorm(eta, Type(0), wide, true)) + 1.01 * 2 * log_noise + 0.01 / (noise * noise);
  cost += 6 * (factor(0) + factor(2))
          + 0.005 * ((1 + pow(cross / second, 2)) / (first * first) + 1 / (second * second));
  for (int j = 0; j < x.cols(); j++) {
    cost -= dnorm(b(0, j), Type(0), first, true) + dnorm(b(1, j), cross * b(0, j) / first, second, true);
    vector<Type> curve = x.col(j);
    vector<Type> f = (eta(0) + b(0, j)) * (1 - curve * curve) * curve - (eta(1) + b(1, j)) * sin(time);
    vector<Type> gap = f - slope_mean.col(j).matrix() * curve;
    vector<Type> rough = curve_root.col(j).matrix() * curve;
    vector<Type> off = slope_root.col(j).matrix() * gap;
    cost += 0.5 * ((rough * rough).sum() + (off * off).sum()) - dnorm(curve(0), Type(0), wide, true);
    for (int i = 0; i < observed.size(); i++) cost -= dnorm(y(i, j), curve(observed(i)), noise, true);
  }
  return cost;
}
