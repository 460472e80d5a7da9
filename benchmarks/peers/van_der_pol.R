# Fits van_der_pol.cpp to the arrays in the working folder. It starts at the true values and the interpolated data.
suppressMessages(library(TMB))
if (!file.exists(dynlib_file <- paste0("van_der_pol", .Platform$dynlib.ext))) {
  invisible(capture.output(compile("van_der_pol.cpp", "-O2", framework = "TMBad")))
}
dyn.load(dynlib_file)
time <- scan("time.txt", quiet = TRUE)
observed <- scan("observed.txt", quiet = TRUE)
y <- matrix(scan("y.txt", quiet = TRUE), length(observed))
cube <- function(name) array(scan(paste0(name, ".txt"), quiet = TRUE), c(length(time), length(time), ncol(y)))
data <- list(
  time = time, observed = observed, y = y,
  curve_root = cube("curve_root"), slope_mean = cube("slope_mean"), slope_root = cube("slope_root")
)
start <- list(
  eta = c(0.6, 0.6), factor = c(log(0.1), 0.05, log(0.05)), log_noise = log(0.03), b = matrix(0, 2, ncol(y)),
  x = apply(y, 2, function(values) spline(time[observed + 1], values, xout = time)$y)
)
spent <- system.time({
  objective <- MakeADFun(data, start, random = c("b", "x"), DLL = "van_der_pol", silent = TRUE)
  found <- nlminb(objective$par, objective$fn, objective$gr)
  errors <- sqrt(diag(solve(optimHess(found$par, objective$fn, objective$gr))))
})
stopifnot(found$convergence == 0, all(is.finite(errors)))
p <- unname(found$par)
second <- sqrt(p[4]^2 + exp(2 * p[5]))
results <- c(
  seconds = sum(spent[1:2]), theta1 = p[1], theta2 = p[2], "sd(theta1)" = exp(p[3]), "sd(theta2)" = second,
  "cor(theta1,theta2)" = p[4] / second, "additive(y)" = exp(p[6])
)
cat(sprintf("result %s %.10g\n", names(results), results), sep = "")
