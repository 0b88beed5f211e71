//go:build ignore

// The probes of one device. They never change a frame, and drop none but markers. See docs/flush.md.

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// These have twins in frame.go and tally_linux.go.
#define MARKER_TYPE 0x88b5      // the first EtherType for local experiments
#define MARKER_MAGIC 0x494c4b46 // "ILKF"
#define MARKER_MIN 18
#define MARKER_MAX 1280
#define BUCKET_BITS 14
#define BUCKETS (1 << BUCKET_BITS)
// A bucket is one word, so that it is read and changed at once. From the top:
// 16 bits count arrivals, 16 count the times that it became empty, and 32 count the frames held.
#define ONE_ARRIVAL (1ULL << 48)
#define ONE_EMPTYING (1ULL << 32)

// The verdicts that TCX and clsact share.
#define TC_NEXT (-1)
#define TC_DROP 2

struct sighting {
	__u32 ifindex;
	__u32 length;
	__u8 frame[MARKER_MAX];
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 19);
} sightings SEC(".maps");

// The frames inside a switch in user space, by fingerprint. The last word counts frames that left but never came.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, BUCKETS + 1);
	__type(key, __u32);
	__type(value, __u64);
} tally SEC(".maps");

struct signature {
	__be16 type;
	__be32 magic;
} __attribute__((packed));

#define SIGNATURE_OFFSET 12

static __always_inline bool signed_as_marker(const struct signature *s)
{
	return s->type == bpf_htons(MARKER_TYPE) && s->magic == bpf_htonl(MARKER_MAGIC);
}

static __always_inline bool skb_is_marker(struct __sk_buff *skb)
{
	struct signature s;

	return skb->protocol == bpf_htons(MARKER_TYPE) && !bpf_skb_load_bytes(skb, SIGNATURE_OFFSET, &s, sizeof(s)) &&
	       signed_as_marker(&s);
}

static __always_inline bool xdp_is_marker(struct xdp_md *xdp)
{
	const struct signature *s = (void *)(long)xdp->data + SIGNATURE_OFFSET;

	return (void *)(s + 1) <= (void *)(long)xdp->data_end && signed_as_marker(s);
}

static __always_inline struct sighting *reserve(__u32 ifindex, __u32 length)
{
	struct sighting *s = bpf_ringbuf_reserve(&sightings, sizeof(*s), 0);

	if (s) {
		s->ifindex = ifindex;
		s->length = length;
	}
	return s;
}

static __always_inline void report(struct sighting *s, long error)
{
	if (error)
		bpf_ringbuf_discard(s, 0);
	else
		bpf_ringbuf_submit(s, 0);
}

// A switch rewrites, adds and removes headers, so a frame is known by its end.
struct tail {
	__u64 words[2];
};

static __always_inline __u64 *bucket_of(const struct tail *t)
{
	const __u64 golden = 0x9e3779b97f4a7c15ULL;
	__u64 hash = t->words[0] * golden;
	__u32 key = ((hash ^ (hash >> 32) ^ t->words[1]) * golden) >> (64 - BUCKET_BITS);

	return bpf_map_lookup_elem(&tally, &key);
}

// read_tail is faster than the kernel's helpers, but needs the frame in one piece.
static __always_inline bool read_tail(struct tail *t, void *data, void *end, __u64 length)
{
	__u64 offset = length - sizeof(*t);

	barrier_var(offset);
	if (offset > 0xffff - sizeof(*t) || data + offset + sizeof(*t) > end)
		return false;
	*t = *(struct tail *)(data + offset);
	return true;
}

static __always_inline int count_in(struct xdp_md *xdp)
{
	struct tail t = {};
	void *data = (void *)(long)xdp->data, *end = (void *)(long)xdp->data_end;
	__u64 *bucket;

	read_tail(&t, data, end, end - data);
	if ((bucket = bucket_of(&t)))
		__sync_fetch_and_add(bucket, ONE_ARRIVAL + 1);
	return XDP_PASS;
}

static __always_inline void count_out(struct __sk_buff *skb)
{
	struct tail t = {};
	__u32 strangers = BUCKETS;
	__u64 *bucket;

	if (!read_tail(&t, (void *)(long)skb->data, (void *)(long)skb->data_end, skb->len) && skb->len >= sizeof(t))
		bpf_skb_load_bytes(skb, skb->len - sizeof(t), &t, sizeof(t));
	if (!(bucket = bucket_of(&t)))
		return;
	// Giving up leaves the frame counted as held, which is the safe side.
	for (int try = 0; try < 8; try++) {
		__u64 was = *(volatile __u64 *)bucket;
		__u32 held = was;

		if (held == 0) {
			if ((bucket = bpf_map_lookup_elem(&tally, &strangers)))
				__sync_fetch_and_add(bucket, 1);
			return;
		}
		if (__sync_val_compare_and_swap(bucket, was, was - 1 + (held == 1 ? ONE_EMPTYING : 0)) == was)
			return;
	}
}

// Where the kernel forwards: on what comes from hosts.
SEC("tc")
int interlock_stop(struct __sk_buff *skb)
{
	return skb_is_marker(skb) ? TC_DROP : TC_NEXT;
}

// Where the kernel forwards: on what comes from other probed devices.
SEC("tc")
int interlock_take(struct __sk_buff *skb)
{
	__u64 length = skb->len;
	struct sighting *s;

	if (!skb_is_marker(skb))
		return TC_NEXT;
	barrier_var(length);
	if (length >= MARKER_MIN && length <= MARKER_MAX && (s = reserve(skb->ifindex, length)))
		report(s, bpf_skb_load_bytes(skb, 0, s->frame, length));
	return TC_DROP;
}

// Beside a switch in user space: on what leaves by any port. The oracle's own markers leave beneath this hook.
SEC("tc")
int interlock_out(struct __sk_buff *skb)
{
	count_out(skb);
	return skb_is_marker(skb) ? TC_DROP : TC_NEXT;
}

// Beside a switch in user space, which has its copy before tc sees a frame: on what comes from hosts.
SEC("xdp")
int interlock_edge(struct xdp_md *xdp)
{
	return xdp_is_marker(xdp) ? XDP_DROP : count_in(xdp);
}

// Beside a switch in user space: on what comes from other probed devices.
SEC("xdp")
int interlock_trunk(struct xdp_md *xdp)
{
	struct sighting *s;
	__u64 length;

	if (!xdp_is_marker(xdp))
		return count_in(xdp);
	length = bpf_xdp_get_buff_len(xdp);
	barrier_var(length);
	if (length >= MARKER_MIN && length <= MARKER_MAX && (s = reserve(xdp->ingress_ifindex, length)))
		report(s, bpf_xdp_load_bytes(xdp, 0, s->frame, length));
	return XDP_DROP;
}
