// One compartment with first-order absorption, in closed form. It shares nothing with the templates.
data {
  int S;
  int O;
  array[O] int subject;
  vector[O] time;
  vector[O] dose;
  vector[O] y;
  vector[6] prior_location;
  vector[6] prior_scale;
}
parameters {
  vector[3] eta;  // the logarithms of ke, ka and cl
  vector<lower=0>[3] spread;  // the SDs of log ka and log cl, and the noise
  vector[S] log_ka;
  vector[S] log_cl;
}
model {
  real ke = exp(eta[1]);
  vector[O] ka = exp(log_ka)[subject];
  append_row(eta, spread) ~ normal(prior_location, prior_scale);
  log_ka ~ normal(eta[2], spread[1]);
  log_cl ~ normal(eta[3], spread[2]);
  y ~ normal(ke * dose .* ka ./ (exp(log_cl)[subject] .* (ka - ke)) .* (exp(-ke * time) - exp(-ka .* time)), spread[3]);
}
generated quantities {
  vector[6 + 2 * S] compared = append_row(append_row(eta, log(spread)), append_row(log_ka, log_cl));
}
