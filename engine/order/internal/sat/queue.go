package sat

const (
	notQueued   = -1
	maxActivity = 1e100
)

// activityQueue is a heap of variables. On top is the one that recent conflicts involved most.
type activityQueue struct {
	heap     []int32
	position []int
	activity []float64
	step     float64
}

func (q *activityQueue) grow() {
	q.position = append(q.position, notQueued)
	q.activity = append(q.activity, 0)
	q.step = max(q.step, 1)
	q.push(int32(len(q.position) - 1))
}

func (q *activityQueue) push(v int32) {
	if q.position[v] == notQueued {
		q.heap = append(q.heap, v)
		q.rise(v, len(q.heap)-1)
	}
}

func (q *activityQueue) pop() (int32, bool) {
	if len(q.heap) == 0 {
		return 0, false
	}
	top, last := q.heap[0], q.heap[len(q.heap)-1]
	q.heap = q.heap[:len(q.heap)-1]
	q.position[top] = notQueued
	if top != last {
		q.sink(last)
	}
	return top, true
}

func (q *activityQueue) bump(v int32) {
	q.activity[v] += q.step
	if q.position[v] != notQueued {
		q.rise(v, q.position[v])
	}
}

func (q *activityQueue) decay() {
	if q.step /= activityDecay; q.step > maxActivity {
		q.step /= maxActivity
		for v := range q.activity {
			q.activity[v] /= maxActivity
		}
	}
}

func (q *activityQueue) place(v int32, at int) { q.heap[at], q.position[v] = v, at }

func (q *activityQueue) rise(v int32, at int) {
	for ; at > 0 && q.activity[q.heap[(at-1)/2]] < q.activity[v]; at = (at - 1) / 2 {
		q.place(q.heap[(at-1)/2], at)
	}
	q.place(v, at)
}

// sink moves v down from the top.
func (q *activityQueue) sink(v int32) {
	at := 0
	for child := 1; child < len(q.heap); at, child = child, 2*child+1 {
		if child+1 < len(q.heap) && q.activity[q.heap[child+1]] > q.activity[q.heap[child]] {
			child++
		}
		if q.activity[q.heap[child]] <= q.activity[v] {
			break
		}
		q.place(q.heap[child], at)
	}
	q.place(v, at)
}
