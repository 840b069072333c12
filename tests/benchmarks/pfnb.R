# Time quantreg's preprocessing solver on a grid of quantiles, on data written by peers.py.
# Arguments: file, observations, regressors, quantiles. Prints processor seconds and the total loss.
suppressMessages(library(quantreg))
args <- commandArgs(TRUE)
n <- as.integer(args[2]); p <- as.integer(args[3]); k <- as.integer(args[4])
data <- matrix(readBin(args[1], "double", n * (1 + p)), n)
y <- data[, 1]; x <- data[, -1]; taus <- seq_len(k) / (k + 1)

set.seed(0)
seconds <- sum(system.time(fit <- rq(y ~ x, tau = taus, method = "pfnb"))[1:2])
u <- y - cbind(1, x) %*% fit$coefficients
cat(sprintf("%.6f %.15g\n", seconds, sum(u * (rep(taus, each = n) - (u < 0)))))
