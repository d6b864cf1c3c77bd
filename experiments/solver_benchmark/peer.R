# Times one R solver on the problems in a folder, leaving out start-up and the files.
# Usage: Rscript peer.R PACKAGE FOLDER P COUNT THRESHOLD WARM
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
folder <- arguments[2]
p <- as.integer(arguments[3])
count <- as.integer(arguments[4])
threshold <- as.numeric(arguments[5])
warm <- as.logical(arguments[6])

read_matrices <- function(name, n) {
  connection <- file(file.path(folder, name), "rb")
  on.exit(close(connection))
  lapply(seq_len(n), function(i) matrix(readBin(connection, "double", p * p), p, p))
}
S <- read_matrices("S", 1)[[1]]
penalties <- read_matrices("penalties", count)

# Both packages name their solver after themselves. The penalties' diagonals are zero.
solver <- getExportedValue(package, package)
solve_all <- function(S, penalties) {
  precisions <- vector("list", length(penalties))
  for (i in seq_along(penalties)) {
    fit <- if (warm && i > 1) {
      solver(S, penalties[[i]], thr = threshold, start = "warm", w.init = fit$w, wi.init = fit$wi)
    } else {
      solver(S, penalties[[i]], thr = threshold)
    }
    precisions[[i]] <- fit$wi
  }
  precisions
}
for (i in 1:3) solve_all(diag(2), list(1 - diag(2))) # R compiles a function on its second call

times <- system.time(precisions <- solve_all(S, penalties))
writeBin(unlist(precisions), file.path(folder, "precisions"))
cat(times[["elapsed"]], times[["user.self"]] + times[["sys.self"]])
