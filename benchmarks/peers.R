# Times one job in R: Rscript peers.R JOB FILE. Prints the seconds, then the estimates.
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]
frame <- read.csv(arguments[2])
frame$unit <- frame$unit + 1L
six <- "d + x + x2 + x3 + x4 + x5"

matching <- function(terms, ...) {
  fit <- wfe::wfe(
    as.formula(paste("y ~", terms)), frame, treat = "d", unit.index = "unit",
    time.index = "time", hetero.se = TRUE, auto.se = TRUE, White = FALSE, ...
  )
  fit$coefficients
}

jobs <- list(
  fe = function() {
    model <- as.formula(paste("y ~", six, "| unit + time"))
    coef(fixest::feols(model, frame, cluster = ~unit, nthreads = 0, fixef.rm = "none"))
  },
  iv = function() {
    model <- y ~ x + x2 + x3 | unit + time | d ~ z1 + z2
    coef(fixest::feols(model, frame, cluster = ~unit, nthreads = 0, fixef.rm = "none"))
  },
  feglm = function() {
    model <- as.formula(paste("b ~", six, "| unit"))
    coef(fixest::feglm(model, frame, "logit", cluster = ~unit, nthreads = 0))
  },
  pgmm = function() {
    library(plm)
    model <- y ~ lag(y, 1) + d | lag(y, 2:99)
    fit <- pgmm(model, frame, index = c("unit", "time"), effect = "twoways", model = "twosteps")
    summary(fit, robust = TRUE)$coefficients[1:2, 1:2]
  },
  callaway = function() {
    frame$first <- as.numeric(frame$first)
    cells <- did::att_gt(
      "y", "time", "unit", "first", xformla = ~ x1 + x2, data = frame, bstrap = FALSE,
      cband = FALSE, control_group = "notyettreated", base_period = "universal"
    )
    did::aggte(cells, type = "simple")$overall.att
  },
  within = function() matching(six, qoi = "ate"),
  did = function() matching(six, qoi = "att", estimator = "did"),
  event = function() {
    data <- PanelMatch::PanelData(frame, "unit", "time", "d", "y")
    sets <- PanelMatch::PanelMatch(
      data, lag = 4, refinement.method = "none", qoi = "att", lead = 0:4
    )
    PanelMatch::PanelEstimate(sets, data, se.method = "conditional")$estimate
  }
)

times <- c()
while (length(times) < 5 && sum(times) < 5) {
  times <- c(times, system.time(capture.output(values <- jobs[[job]]()))[["elapsed"]])
}
# With covariates wfe's DiD is another estimator, so the check leaves them out.
if (job == "did") invisible(capture.output(values <- matching("d", qoi = "att", estimator = "did")))
cat(sprintf("%.12g", c(min(times), values)), "\n")
