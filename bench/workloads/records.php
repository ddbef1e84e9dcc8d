<?php
// Builds, serialises and sorts records.
$total = 0;
for ($round = 0; $round < 12; $round++) {
    $rows = [];
    for ($id = 0; $id < 50000; $id++) {
        $rows["row$id"] = ["id" => $id, "name" => "name-" . ($id * 7919 % 1000), "tags" => [$id, $round]];
    }
    $rows = json_decode(json_encode($rows), true);
    ksort($rows);
    $total += strlen(implode(",", array_column($rows, "name")));
}
echo $total, "\n";
