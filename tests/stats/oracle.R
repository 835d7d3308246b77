# The same models by lmerTest, emmeans and clubSandwich. Prints a name and its numbers a line.
suppressMessages({library(lmerTest); library(emmeans); library(clubSandwich); library(splines)})
d <- read.delim(commandArgs(TRUE)[1], na.strings = "n/a", stringsAsFactors = TRUE)
say <- function(name, x) cat(name, format(unlist(x), digits = 12), "\n")
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
mixed <- function(name, formula, data) {
  fit <- lmer(formula, data, control = exact)
  say(name, coef(summary(fit))[-1, 1:3])
  fit
}
first <- d[d$years == 0, ]

fit <- mixed("slopes", y ~ years * dx + (years | participant_id), d)
tests <- anova(fit, ddf = "Satterthwaite")
say("slopes_f", tests["years:dx", c("F value", "DenDF")])
say("slopes_means", summary(emmeans(fit, "dx", lmer.df = "satterthwaite"))[2:4])
fit <- mixed("nested", y ~ years + dx + (years | participant_id) + (1 | family) + (1 | site), d)
fit <- mixed("families", y ~ dx + age + (1 | family), first)

fit <- lm(y ~ dx * sex + ns(age, 3), first)
means <- suppressMessages(emmeans(fit, "dx"))
say("means", summary(means)[2:4])
say("joint", joint_tests(fit)$F.ratio[1:2])
sizes <- eff_size(contrast(means, "revpairwise"), sigma(fit), df.residual(fit), "identity")
say("d", summary(sizes)[c("effect.size", "lower.CL", "upper.CL")])

robust <- function(name, fit, clusters) {
  covariance <- vcovCR(fit, clusters, "CR3")
  say(name, coef_test(fit, covariance)[-1, c("beta", "SE", "df_Satt")])
  say(paste0(name, "_f"), Wald_test(fit, constrain_zero(2:3), covariance)[c("Fstat", "df_denom")])
}
fit <- lm(y ~ dx + age, first)
robust("hc3", fit, first$participant_id)
say("sandwich", sqrt(diag(sandwich::vcovHC(fit, "HC3")))[-1])
robust("clustered", fit, first$family)
robust("repeated", lmer(y ~ dx + years + (1 | participant_id), d, control = exact), d$participant_id)
