# Simulates two small inputs and freezes R's answers beside them. Run `Rscript freeze.R` here.
# The committed files came from R 4.2.2, huge 1.3.5 and mgcv 1.8.41.
set.seed(1)

n <- 25
x <- cbind(tied = round(rnorm(n) * 2), skewed = round(rexp(n), 3), heavy = round(rt(n, 1), 3))
scores <- huge::huge.npn(x, verbose = FALSE)
colnames(scores) <- paste0("npn_", colnames(x))
write.csv(cbind(x, scores), "huge_npn.csv", row.names = FALSE)

periods <- 21
regions <- 15
panel <- expand.grid(region = 1:regions, week = 1:periods)
panel$density <- round(rnorm(regions), 3)[panel$region]
panel$temperature <- round(12 + 8 * sin(panel$week / 3) + rnorm(nrow(panel), sd = 6), 2)
shock <- rnorm(periods)
panel$lag <- panel$cases <- panel$mgcv_residual <- NA
previous <- rnorm(regions)
for (week in 1:periods) {
  rows <- panel$week == week
  panel$lag[rows] <- previous
  bend <- sin(panel$temperature[rows] / 6)
  level <- 0.6 * previous + 0.3 * panel$density[rows] + bend + shock[week]
  previous <- panel$cases[rows] <- round(level + rnorm(regions, sd = 0.3), 3)
}
later <- panel$week > 1
fit <- mgcv::gam(cases ~ lag + density + s(temperature) + factor(week), data = panel[later, ])
panel$mgcv_residual[later] <- round(residuals(fit), 6)
panel$lag <- NULL
write.csv(panel, "mgcv_panel.csv", row.names = FALSE)
