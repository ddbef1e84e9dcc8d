# Counts the fields of each line, and their pairs.
BEGIN { RS = "</row>"; FS = "[<>\" =]+" }
{ for (i = 2; i <= NF; i++) { seen[$i]++; pairs[$(i - 1) " " $i]++ } }
END { print length(seen), length(pairs) }
