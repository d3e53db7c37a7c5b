<?php
// Queue workers that import XML feeds into SQLite, and export them as compressed JSON. PHP's own
// values are in mappings of its own. libxml2, SQLite and zlib use malloc.
ini_set("memory_limit", "-1");

function feed(int $seed, int $count): string
{
    mt_srand($seed);
    $text = "<feed>";
    for ($id = 0; $id < $count; $id++) {
        $words = str_repeat(dechex(mt_rand()) . " ", mt_rand(1, 80));
        $text .= "<item id='$id' price='" . mt_rand(1, 9999) . "'>$words</item>";
    }
    return $text . "</feed>";
}

function import(string $feed): string
{
    $document = new DOMDocument();
    $document->loadXML($feed, LIBXML_PARSEHUGE);
    $base = new SQLite3(":memory:");
    $base->exec("PRAGMA temp_store = MEMORY; CREATE TABLE items (id, price, words); BEGIN");
    $insert = $base->prepare("INSERT INTO items VALUES (?, ?, ?)");
    for ($item = $document->documentElement->firstChild; $item; $item = $item->nextSibling) {
        $insert->bindValue(1, (int) $item->getAttribute("id"));
        $insert->bindValue(2, (int) $item->getAttribute("price"));
        $insert->bindValue(3, $item->textContent);
        $insert->execute();
    }
    $base->exec("COMMIT");
    $json = $base->querySingle("SELECT json_group_array(json_array(id, price, words))
                                FROM (SELECT * FROM items ORDER BY price, id)");
    return strlen($json) . " " . md5(gzencode($json, 1)) . " " . md5($document->saveXML());
}

// The parent has done a job before it forks, so the workers inherit a used heap.
echo import(feed(0, 30000)), "\n";
$workers = [];
foreach ([1, 2] as $worker) {
    [$ours, $theirs] = stream_socket_pair(STREAM_PF_UNIX, STREAM_SOCK_STREAM, 0);
    if (pcntl_fork() == 0) {
        $jobs = array_map(fn($count) => import(feed($worker, $count)), [20000, 60000, 5000]);
        gc_mem_caches();
        fwrite($theirs, implode(", ", $jobs) . "\n");
        fgets(STDIN);
        exit;
    }
    fclose($theirs);
    stream_set_timeout($ours, 3600);
    $workers[] = $ours;
}
foreach ($workers as $worker) {
    echo fgets($worker) ?: exit(1);
}
echo "idle\n";
fgets(STDIN);
