# Numbers and text keep their values in every format, and bad arguments stop before locum starts.

library(locum)
own <- asNamespace("locum")
class_of <- function(work) class(tryCatch(work, condition = identity))[1]
refused <- function(work) class_of(work) == "locum_input_error"

options(OutDec = ",", scipen = -3, digits = 3)
set.seed(1)
numbers <- c(rnorm(200) * 10^sample(-20:20, 200, TRUE), 0.1 + 0.2, 1.125, 1e5, 2^53)
texts <- own$native(c("d\u00e9c\u00e8s", 'a "b", c', "C:\\new", "=1+1", "# x", "two\nlines", "NA",
                      "007", "it's", "'=x"))
frame <- stats::setNames(data.frame(numbers, factor(rep_len(texts, length(numbers)))), texts[1:2])
back <- own$read_table(own$write_table(frame, tempfile(), "frame"))
stopifnot(
  identical(names(back), names(frame)),
  isTRUE(all.equal(back[[1]] / numbers, rep(1, 204), tolerance = 3e-16)),
  identical(back[[2]], as.character(frame[[2]])),
  identical(own$number_text(c(0.1, 0.1 + 0.2, 1.125, 1e5)),
            c("0.1", "0.30000000000000004", "1.1250", "100000"))
)

writeLines(c("strategy,wtp,is_best,code", "1,,True,01", "2,2e+20,False,02"), path <- tempfile())
stopifnot(identical(own$read_table(path), data.frame(
  strategy = c("1", "2"), wtp = c(NA, 2e20), is_best = c(TRUE, FALSE), code = c("01", "02")
)))
writeLines("run_id,a", path)
stopifnot(identical(dim(own$read_table(path)), c(0L, 2L)))

stopifnot(identical(
  own$from_json('{"a": [1, 2.5e-3], "b": null, "": {}, "c": [{"d": true}],
                  "e": "\\"\\\\n\\n:,]\\u0001"}'),
  stats::setNames(list(c(1, 0.0025), NULL, stats::setNames(list(), character()),
                       list(list(d = TRUE)), '"\\n\n:,]\001'), c("a", "b", "", "c", "e"))
))

stopifnot(
  identical(own$flag_words(list(max_runs = 1e5, wtp = c(2e4, 0.5), detach = FALSE, harm = TRUE,
                                discrepancy = FALSE, analysis = "psa", reference = "-a b")),
            c("--max-runs=100000", "--wtp=20000", "--wtp=0.5", "--harm", "--no-discrepancy",
              "--for=psa", "--reference=-a b")),
  identical(own$flag_words(list(group = list(g = c("a", "b,c")), where = c(dr = 0.03), study = list(
    t = list(distribution = "normal", sd = 0.2, parameters = "a", sizes = c(50, 200),
             fixed_cost = 5e5)
  ))), c('--group=g=a,"b,c"', "--where=dr=0.03",
         "--study=t=normal:a:50,200:0.2:fixed_cost=500000")),
  refused(own$flag_words(list(max_runs = 1:2))),
  refused(own$flag_words(list(wtp = NA))),
  refused(own$flag_words(list(tolerance = c(cost = 1)))),
  refused(own$flag_words(list(detach = "yes"))),
  refused(own$toml_lines(list(psa = list(wtp = NA)))),
  refused(own$toml_lines(list(labels = c(a = "x", a = "y")))),
  refused(own$toml_lines(list(psa = list(wtp = 1, 2))))
)

small <- study(function(p) c(y = p$a), list(a = list(low = 0, high = 1)), out = tempfile())
stopifnot(
  refused(calibrate(small, max_run = 10)),
  refused(calibrate(small, 10)),
  refused(all(small, formats = "docx")),
  refused(optimize(small, runs = 1)),
  refused(psa("study.toml")),
  refused(study(identity, list(), priors = 1)),
  refused(study(tempfile(fileext = ".toml")))
)

# While detached runs are out, the results of an earlier command are not returned.
writeLines("Runs are out as a job array.", path)
stopifnot(is.null(suppressMessages(own$read_result("calibrate", path))))

# What the package masks still works.
stopifnot(
  abs(optimize(function(x) (x - 1)^2, c(0, 3))$minimum - 1) < 1e-4,
  abs(optimize(f = function(x) (x - 1)^2, interval = c(0, 3))$minimum - 1) < 1e-4,
  is.character(example(sum, give.lines = TRUE)) || !nzchar(system.file("help", "base.rdb")),
  all(TRUE, NA, na.rm = TRUE)
)

# Nothing to run it with.
own$with_variables(c(PATH = tempfile(), R_USER_DATA_DIR = tempfile()), {
  dir.create(clone <- tempfile())
  writeLines('name = "locum"', file.path(clone, "pyproject.toml"))
  stopifnot(
    class_of(calibrate(small)) == "locum_not_installed",
    class_of(install_locum(clone)) == "locum_no_python",
    refused(install_locum()),
    refused(install_locum("locum==0.1.0")),
    refused(install_locum(tempdir())),
    own$requirement_of("git@example.org:a/locum.git") == "git+ssh://git@example.org/a/locum.git",
    own$requirement_of("https://example.org/a/locum") == "git+https://example.org/a/locum"
  )
})
if (.Platform$OS.type == "unix") {
  writeLines(c("#!/bin/sh", "echo Python 3.9.18"), old <- tempfile())
  Sys.chmod(old, "755")
  stopifnot(class_of(own$find_python(old)) == "locum_no_python")
  options(locum.command = old)  # it answers, but not as locum does
  stopifnot(class_of(status(small)) == "locum_not_installed")
}
