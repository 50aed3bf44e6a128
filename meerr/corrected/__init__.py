"""The corrected score: functions of the readings that are unbiased for those of X."""
