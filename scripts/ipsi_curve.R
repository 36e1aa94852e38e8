# Runs npcausal::ipsi from the user's own clone, for agreement.py: ipsi_curve.R CLONE TABLE OUT DELTA...
arguments <- commandArgs(trailingOnly = TRUE)
source(file.path(arguments[1], "R", "ipsi.R"))
long <- read.csv(arguments[2])
long <- long[order(long$subject, long$visit), ]

# It sees only the columns that it is given, so the last treatment and outcome must be among them.
previous <- function(name) ave(long[[name]], long$subject, FUN = function(v) c(0, head(v, -1)))
x <- long[setdiff(names(long), c("subject", "visit", "treated", "outcome"))]
x <- cbind(x, last_treated = previous("treated"), last_outcome = previous("outcome"))
y <- long$outcome[long$visit == max(long$visit)]

set.seed(1)
fit <- ipsi(y, long$treated, x, x, long$visit, long$subject, as.numeric(arguments[-(1:3)]),
            nsplits = 5, progress_bar = FALSE)
curve <- fit$res.ptwise
write.csv(data.frame(estimate = curve$est, std_error = (curve$ci.ul - curve$ci.ll) / (2 * qnorm(0.975))),
          arguments[3], row.names = FALSE)
