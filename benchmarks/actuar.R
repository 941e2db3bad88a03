# The reference book with actuar: Panjer's recursion for each factor, then a convolution by FFT.
# Arguments: the grid's length and the variances. Prints [seconds, 99.5% quantile].
suppressMessages(library(actuar))
arguments <- as.numeric(commandArgs(TRUE))
period <- nextn(arguments[1])

solve <- function() {
  transform <- 1
  for (variance in arguments[-1]) {
    total <- aggregateDist("recursive", model.freq = "negative binomial", model.sev = c(0, rep(1 / 200, 200)),
                           size = 1 / variance, prob = 1 / (1 + 50 * variance), tol = 1e-12, maxit = period)
    pmf <- diff(total)
    transform <- transform * fft(c(pmf, numeric(period - length(pmf))))
  }
  which(cumsum(Re(fft(transform, inverse = TRUE)) / period) >= 0.995)[1] - 1
}

seconds <- min(replicate(4, system.time(solve())[["elapsed"]]))
cat(sprintf("[%f, %d]\n", seconds, solve()))
