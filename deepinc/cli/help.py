"""What --help prints."""

OVERVIEW = """\
deepinc estimates incremental propensity score effects: what would have happened had
everyone's odds of treatment been multiplied by delta, in a study with dropout.

  deepinc fit        estimate the effect curves; alone, it runs a simulated study
  deepinc check      show how a table is read, without training
  deepinc pretrain   train an encoder on people outside the study, for a fit to use
  deepinc estimate   ask a saved run for other deltas, or a sensitivity analysis
  deepinc pool       combine the runs of multiply imputed tables
  deepinc compare    rank the runs or the studies of a sweep
  deepinc plan       see which deltas a study of a given size can support
  deepinc study      measure bias and coverage over many simulated studies

Settings are written name=value. `deepinc COMMAND --help` gives examples."""

_TABLE = """\
The table
  data.path=FILE                 CSV, Excel, Parquet, Stata, SAS, SPSS, R; MEDS or OMOP
  data.id= data.time= data.treatment= data.outcome=      its four main columns
  'data.covariates=[x1,x2]'      confounders measured before each treatment
  'data.baseline=[age,sex]'      confounders that do not change
  'data.codes=[dx]'              columns of diagnosis or drug codes, any number a cell
  data.treated=small             the treated value, if it is not 1, yes or true
  'data.doses=[none,low,high]'   or ordered levels; or data.dose_unit=10 for a number
  'data.levels=[none,pill,shot]' or treatments with no order
  'data.time_order=[K,1,2]'      the order of times that are labels
  data.ended= data.cluster= data.weights=     terminal events, clusters, weights
  data.strata=                   the strata of a survey: a column, or a list
  data.start= data.stop=         in place of time: spells, or a follow-up time
  data.every=30d data.until=1y   the length of a step, and the last time
  'data.event=[2]' 'data.competing=[1]'       the outcome's values that end follow-up
  data.gaps=carry                follow people through missed visits
  data.clock=entry               start each subject at their own first time
  data.calendar=false            and leave that time out of the baseline
  data.refine=false              never divide the steps, whatever they lose
  data.records, data.define      dated tables or MEDS; best written in a study file
  data.entry= data.lookback= data.exclude=    time zero and eligibility, by those records
  'data.eligible=age >= 40'      criteria at time zero; data.born= gives age
  data.trials=12                 enter each person in a sequence of trials
  'data.treatment=[old,new]'     several drugs; 'data.outcome=[a,b]' several outcomes
  'data.controls=[c,d]'          outcomes that should show no effect
  data.propensity=COLUMN         the known chance of treatment, in a trial
  data.closed=2024-12-31         the day on which the records close
  data.blanks=unchanged          a blank covariate keeps its last value
  data.wide=true                 the table has columns such as A_1, A_2
  data.final_outcome=true        one final outcome is copied onto every row
  data=wages, data=star          public examples"""

COMMANDS = {
    "fit": f"""\
Estimate the effect curves, and write them with a report to a run folder.

  deepinc fit [STUDY.yaml] [name=value ...]
  deepinc fit data.path=t.csv data.id=id data.time=time data.treatment=a data.outcome=y
  deepinc fit -m encoder=gru,lstm,transformer encoder.hidden=16,64     (a sweep)

{_TABLE}

The question
  'deltas=[0.5,1,2]'             factors on the odds of treatment; 0 and inf too
  horizons=last                  or all, or a list of times
  'arms=[old,new]'               from intention to treat (1) to per protocol (inf)
  'toward=sbp > 140'             delta multiplies the odds of following this rule
  'toward.a=x > 1' 'toward.b=x > 2'           several rules, from one fit
  intervention=shift             delta is added to each dose; or risk, as in lmtp
  'window=[1,12]'                the times at which delta acts
  'only=not previous(drug)'      the rows on which it acts: a column, or a rule
  by=COLUMN                      a curve for each subgroup, or along a number
  memory=7                       in a long study, fade the weights over 7 steps
  against=1  scale=ratio         the contrast; or difference, odds_ratio, hazard_ratio
  'labels.y=Weight (kg)'         the name of column y in the report

The fit
  encoder=lstm                   or gru, transformer, or your own MODULE.CLASS
  'members=[sparse,trees]'       the parts of the ensemble; members=[network] is it alone
  trainer.steps=3000             the network's budget; also network.shared and network.init
  pretrain=true                  first learn from those whom the criteria leave out
  experiment=final  debug=overfit  logger=csv  callbacks=checkpoint    ready settings
  learner=forest                 or ensemble, sparse, trees, neural, linear, stack
  folds=  repeats=  seed=  jobs=
  scheduler=tcp://HOST:8786      run the folds on a Dask cluster
  hydra.run.dir=FOLDER           where to write; give it again to resume

`deepinc fit --cfg job` lists every setting; docs/settings.md explains them.""",
    "check": f"""\
Show each column's role, who is present, treated and lost at each step, and what
was set aside. It takes the arguments of `deepinc fit`, and trains nothing.
Given only a table, several tables or a folder of them, it describes each and
proposes a study file.

  deepinc check patients.csv fills.csv labs.csv
  deepinc check data.path=t.csv data.id=id data.time=time data.treatment=a data.outcome=y

{_TABLE}""",
    "pretrain": """\
Train an encoder on people outside the study. It takes the table's settings of
`deepinc fit`, or a study file; the treatment and the outcome may be absent.

  deepinc pretrain data.path=others.csv data.id=id data.time=time 'data.codes=[dx]' \\
      hydra.run.dir=outputs/encoder
  deepinc fit study.yaml network.init=outputs/encoder

With dated tables and criteria, it trains on those whom the criteria leave out;
`deepinc fit pretrain=true` does both steps. It reads encoder, network.embedding,
trainer and seed, and -m sweeps them. The same folder resumes.""",
    "estimate": """\
Answer a new question from a saved run's networks, without training. The results
go to folder=, or to a new one inside the run's; the first ones stay as they are.

  deepinc estimate FOLDER 'deltas=[0.8,1.25]' level=0.9
  deepinc estimate FOLDER confounding=0.3 dropout=-0.5     (a sensitivity analysis)

You can change deltas, horizons, level, draws, against, scale, cap, floor, memory,
toward, arms, only, intervention, limits, confounding, dropout and labels. A run with
an encoder of your own needs it again, named as for `deepinc fit`.""",
    "pool": """\
Combine the runs of multiply imputed tables by Rubin's rules, bands included.

  deepinc pool RUN1 RUN2 RUN3 folder=outputs/pooled

Without folder=, the result goes to a new folder inside the first run's.""",
    "compare": """\
Rank the runs under a folder by out-of-fold loss, or its studies by their error
against the true nuisances. Say which cannot be told from the best, name those
that failed, and write compare.csv and a plot of the runs' curves there.

  deepinc compare FOLDER

The effects and their widths play no part: choosing by them would bias the result.
Runs that differ in their design are not ranked. Their effects are set side by
side, in variants.csv and a forest plot.""",
    "plan": """\
See which deltas a study can support, before there are data.

  deepinc plan n=1000 steps=20 rate=0.3 'deltas=[0.5,1.5,2]'

  n=  steps=  rate=              subjects, steps, and the chance of treatment
  mean=  effect=                 the outcome; by default 0/1 with even chances
  sd=  bound=                    its spread and largest size, if it is not 0/1
  memory=                        the memory whose gain is shown; 7 by default

It supposes one treatment rate for everyone, and no dropout.""",
    "study": """\
Measure bias, RMSE and coverage over many simulated studies whose truth is known.

  deepinc study scenario=clinic n=1000 studies=100 hydra.run.dir=outputs/clinic

  scenario=    clinic, single, survey, delayed, survival, diary, diary_lasting,
               diary_1000, dosing, coded, paper09, paper28, paper50, eager_birth or
               eager_loss; relapse; or your own, as MODULE.NAME
  first=       the number of the first study; other numbers give other data
  parts= part= share the studies among a launcher's jobs; see docs/sweeps.md

Settings of `deepinc fit`, such as encoder= and folds=, work here too. The same
folder resumes, and a larger studies= adds to what is there.""",
}
