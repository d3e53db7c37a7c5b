# The threads of an application server, each of which builds large JSON answers and reads them back.
require "digest"
require "json"

def answer(seed, count)
  random = Random.new(seed)
  rows = Array.new(count) do |id|
    { "id" => id, "tags" => Array.new(8) { random.rand(1000) },
      "body" => random.bytes(random.rand(50..1200)).unpack1("H*") }
  end
  text = JSON.generate(rows)
  raise "the answer is damaged" unless JSON.parse(text) == rows
  "#{text.bytesize} #{Digest::MD5.hexdigest(text)}"
end

# Requests come one at a time, to each thread in turn. Were the scheduler to choose, the collector
# would run at other moments in each run, and the peak would vary more than the allocators differ.
answers = Queue.new
inboxes = Array.new(4) do
  Queue.new.tap do |inbox|
    Thread.new { loop { answers << answer(*inbox.pop) } }.abort_on_exception = true
  end
end
[4000, 16000, 1000, 9000, 20000].cycle.first(16).each_with_index do |count, request|
  inboxes[request % inboxes.size] << [request, count]
  puts answers.pop
end
GC.start
puts "idle"
$stdout.flush
$stdin.read
