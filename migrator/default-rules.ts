// The rules file that a new store gets.

/** What `varve init` writes to rules.toml, and what applies if that file is missing. */
export const DEFAULT_RULES = `# The migrator's rules. See docs/reference/rules.md for all that a rule can say.
#
#   varve migrator MNT --dry-run    shows what they would move now
#   varve explain PATH              shows which of them applies to a file
#   kill -HUP <the migrator>        makes it read this file again
#
# For each file and event, the rule of highest priority that succeeds wins. These two have a priority below
# the default of 0, so any rule that you add comes before them.

# Copy to tape what has stopped changing. The disk copy stays. A directory's files are written together,
# so that they come back together.
[[rule]]
name = "archive-quiet"
on = "schedule"
every = "5m"
priority = -10
where = "last_change > 5m"
action = "archive"
group = "directory"

# When the cache passes high_mark (in varve.toml), free it down to low_mark. Large files that have long lain
# unread go first. Ranges that were read in the last ten minutes go last.
[[rule]]
name = "free-cache"
on = "cache_high"
priority = -10
action = "migrate"
order = "space_time"
keep_hot = "10m"

# Keep a working directory on disk, whatever the rules above say:
#
# [[rule]]
# name = "current-work"
# priority = 100
# where = "path ~ 'projects/current/**'"
# action = "keep"

# Take a snapshot every day, and keep the last 30:
#
# [[rule]]
# name = "daily"
# on = "schedule"
# every = "1d"
# action = "snapshot"
# keep = 30
`;
