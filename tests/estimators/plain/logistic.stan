// Logistic growth with correlated effects, in closed form. It shares nothing with the templates.
data {
  int S;
  int O;
  array[O] int subject;
  vector[O] time;
  vector[O] y;
  vector[7] prior_location;
  vector[7] prior_scale;
}
parameters {
  vector[3] eta;  // the logarithms of the first value, the rate and the capacity
  vector<lower=0>[2] spread;
  real<lower=-1, upper=1> correlation;
  real<lower=0> noise_variance;
  vector[S] log_rate;
  vector[S] log_capacity;
}
model {
  vector[O] capacity = exp(log_capacity)[subject];
  vector[O] x = capacity ./ (1 + (capacity / exp(eta[1]) - 1) .* exp(-exp(log_rate)[subject] .* time));
  eta ~ normal(head(prior_location, 3), head(prior_scale, 3));
  spread ~ normal(0, prior_scale[{4, 6}]);
  noise_variance ~ inv_gamma(3, 0.05);
  log_rate ~ normal(eta[2], spread[1]);
  log_capacity ~ normal(eta[3] + correlation * spread[2] / spread[1] * (log_rate - eta[2]),
                        spread[2] * sqrt(1 - square(correlation)));
  y ~ normal(x, sqrt(noise_variance) * x);
}
generated quantities {
  vector[7 + 2 * S] compared = append_row(
    append_row(append_row(eta, log(spread)), [atanh(correlation), 0.5 * log(noise_variance)]'),
    append_row(log_rate, log_capacity));
}
