# Builds, groups and renders records.
rows = (0...300_000).map { |id| { id: id, kind: id * 7919 % 500, name: "name-#{id}" * 3, tags: [id, id + 1, id + 2, id + 3] } }
pages = rows.group_by { |row| row[:kind] }.map { |kind, group| "#{kind}: " + group.map { |row| row[:name].upcase }.join(", ") }
puts pages.sum(&:size)
