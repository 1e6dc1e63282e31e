# Each table of the tests, in long form, from the data set of an R package.

data_set <- function(name, package) {
  found <- new.env()
  data(list = name, package = package, envir = found)
  found[[name]]
}

is_first <- function(id) !duplicated(id)
is_last <- function(id) !duplicated(id, fromLast = TRUE)

# Stack rows, and bring each subject's together in the order in which they were given.
by_subject <- function(...) {
  rows <- rbind(...)
  rows[order(rows$id), ]
}

# One stay in state 1, which ends in state 2 or is censored.
two_states <- function(time, event, ...) {
  id <- seq_along(time)
  by_subject(data.frame(id, time = 0, state = 1, ...), data.frame(id, time, state = 1 + event, ...))
}

# The visits of the Mayo Clinic trial, and then the end of follow-up. `ends` has the states for
# those who are then alive, transplanted and dead.
pbc_rows <- function(visits, ends) {
  last <- survival::pbcseq[is_last(survival::pbcseq$id), ]
  final <- visits[is_last(visits$id), ]
  final[-1] <- NA
  final[2] <- last$futime / 365.25
  final$state <- ends[last$status + 1]
  by_subject(visits, final)
}

# An arbitrary rule hides some states: 23 is state 2 or 3, and 99 is alive.
censored_cav <- function() {
  rows <- msm::cav
  rows$state[rows$state %in% 2:3 & seq_len(nrow(rows)) %% 3 == 1] <- 23
  rows$state[rows$state == 1 & is_last(rows$PTNUM) & rows$PTNUM %% 2 == 0] <- 99
  rows
}

tables <- list(
  cav = function() msm::cav,
  psor = function() msm::psor,
  bos = function() msm::bos,
  aneur = function() msm::aneur[c("ptnum", "age", "state")],
  cav_censored = function() censored_cav()[c("PTNUM", "years", "state", "dage")],
  cav_censored_known = function() {
    rows <- transform(censored_cav(), known = as.integer(firstobs == 1 | state == 23))
    rows[c("PTNUM", "years", "state", "known")]
  },
  # Without the row of the transplant, the first state is unknown. Those seen once are left out.
  cav_angiograms = function() {
    rows <- subset(msm::cav, firstobs == 0, c(PTNUM, years, state, dage))
    rows[!(is_first(rows$PTNUM) & is_last(rows$PTNUM)), ]
  },
  # As an illness-death model, over 15 years. The benchmarks fit it.
  idm_cav = function() {
    with(subset(msm::cav, !is.na(pdiag) & years <= 15), data.frame(
      PTNUM, years, state = c(1, 2, 2, 3)[statemax], dage, pdiag = as.integer(pdiag == "IHD")
    ))
  },
  fev = function() {
    with(msm::fev, data.frame(
      ptnum, days, state = ifelse(fev == 999, 3, 99), fev = ifelse(fev == 999, NA, fev), acute
    ))
  },
  epil = function() {
    with(MASS::epil, data.frame(id = subject, weeks = 2 * period, state = 99, seizures = y, lbase))
  },
  pbcseq_bilirubin = function() {
    visits <- with(survival::pbcseq, data.frame(
      id, time = day / 365.25, state = 1 + (bili > 1.2) + (bili > 3.5)
    ))
    pbc_rows(visits, ends = c(99, 4, 5))
  },
  pbcseq_markers = function() {
    visits <- with(survival::pbcseq, data.frame(
      id, years = day / 365.25, state = 99, log_bili = log(bili), albumin, hepato
    ))
    pbc_rows(visits, ends = c(99, 99, 3))
  },
  retinopathy = function() {
    with(survival::retinopathy, two_states(futime / 12, status, patient = id, trt))
  },
  rotterdam_death = function() {
    with(survival::rotterdam, two_states(dtime / 365.25, death, age, lognodes = log1p(nodes)))
  },
  ebmt3 = function() {
    with(data_set("ebmt3", "mstate"), by_subject(
      data.frame(id, time = 0, state = 1),
      data.frame(id, time = prtime / 365.25, state = 2)[prstat == 1, ],
      data.frame(id, time = rfstime / 365.25, state = ifelse(rfsstat == 1, 3, 1 + prstat))
    ))
  }
)
