// The paper's plain program for the growth model, x' = -theta x: the curves are parameters, and the Gaussian
// process's matrices are dense. They are factorised beforehand, so a gradient costs only their products.
data {
  int S;
  int n;  // grid points
  int O;  // observations of each subject
  array[O] int observed;
  array[S] vector[O] y;
  array[S] matrix[n, n] whiten_x;      // the inverse Cholesky factor of the paper's C
  array[S] matrix[n, n] slope_given_x; // m
  array[S] matrix[n, n] whiten_slope;  // the inverse Cholesky factor of its zeta
  vector[3] prior_location;
  vector[3] prior_scale;
}
parameters {
  vector[3] free;  // the logarithms of eta, of the random effects' SD and of the noise
  vector[S] theta;
  vector[S * n] curves;
}
model {
  vector[3] natural = exp(free);
  target += normal_lpdf(natural | prior_location, prior_scale) + sum(free);
  theta ~ normal(natural[1], natural[2]);
  for (j in 1:S) {
    vector[n] x = segment(curves, (j - 1) * n + 1, n);
    target += -0.5 * dot_self(whiten_x[j] * x);
    target += -0.5 * dot_self(whiten_slope[j] * (-theta[j] * x - slope_given_x[j] * x));
    y[j] ~ normal(x[observed], natural[3]);
  }
}
