# Runs a peer from the user's own clone, for benchmark.py: time_peer.R PEER CLONE TABLE
# Both get their default forests, two folds and 30 deltas. Needs ranger and reshape2.
arguments <- commandArgs(trailingOnly = TRUE)
long <- read.csv(arguments[3])
long <- long[order(long$subject, long$visit), ]
steps <- max(long$visit)
deltas <- exp(seq(log(0.25), log(4), length.out = 30))
columns <- setdiff(names(long), c("subject", "visit", "treated", "outcome", "ended"))
set.seed(1)

if (arguments[1] == "npcausal") {
  # It cannot handle dropout, so it gets those who finished.
  source(file.path(arguments[2], "R", "ipsi.R"))
  last <- long[long$visit == steps & !is.na(long$outcome), ]
  long <- long[long$subject %in% last$subject, ]
  x <- long[columns]
  fit <- ipsi(last$outcome, long$treated, x, x, long$visit, match(long$subject, last$subject),
              deltas, nsplits = 2, progress_bar = FALSE)
  stopifnot(all(is.finite(fit$res$est)))
} else {
  library(ranger)
  library(reshape2)
  source(file.path(arguments[2], "inc_dropout_utils.R"))
  # It wants every subject at every step, and has no place for baseline columns.
  varies <- function(name) any(tapply(long[[name]], long$subject, function(v) any(v != v[1])))
  columns <- Filter(varies, columns)
  rows <- as.vector(table(long$subject))
  id <- rep(seq_along(rows), each = steps)
  time <- rep(seq_len(steps), length(rows))
  filled <- long[cumsum(rows)[id] - rows[id] + pmin(time, rows[id]), ]
  wide <- data.frame(id, time, filled[columns], A = filled$treated,
                     Y = ifelse(is.na(filled$outcome), 0, filled$outcome),
                     Rt = as.numeric(!is.na(filled$outcome)))
  # Its progress messages mark when each delta starts; stop when the second does.
  marks <- Sys.time()
  print <- function(message, ...) {
    if (grepl("delta", message)) marks <<- c(marks, Sys.time())
    if (length(marks) == 3) {
      cat(diff(as.numeric(marks)), "\n")
      quit(status = 0)
    }
  }
  estimation.sample.splitting(wide, columns, length(rows), steps, deltas, nsplits = 2)
  stop("the expected progress messages did not come")
}
