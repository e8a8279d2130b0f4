/* Keeps a consumer's offsets and their snapshots, and commits those that are safe. */
#include "transport/kafka/kafka_offsets.h"

struct snapshot {
    uint64_t commit_id;
    rd_kafka_topic_partition_list_t *offsets;
};

void offsets_init(struct offsets *offsets)
{
    *offsets = (struct offsets){.read = rd_kafka_topic_partition_list_new(1)};
}

/* Takes ownership of `safe`, which may be NULL. */
static void set_safe(struct offsets *offsets, rd_kafka_topic_partition_list_t *safe)
{
    if (offsets->safe)
        rd_kafka_topic_partition_list_destroy(offsets->safe);
    offsets->safe = safe;
    offsets->safe_is_sent = false;
}

static void forget_snapshots(struct offsets *offsets)
{
    offsets_mark_safe(offsets, UINT64_MAX);
    set_safe(offsets, NULL);
}

void offsets_free(struct offsets *offsets)
{
    forget_snapshots(offsets);
    buffer_free(&offsets->snapshots);
    rd_kafka_topic_partition_list_destroy(offsets->read);
}

void offsets_assign(struct offsets *offsets, const rd_kafka_topic_partition_list_t *partitions)
{
    for (const rd_kafka_topic_partition_t *each = partitions->elems;
         each < partitions->elems + partitions->cnt; each++)
        if (!rd_kafka_topic_partition_list_find(offsets->read, each->topic, each->partition))
            rd_kafka_topic_partition_list_add(offsets->read, each->topic, each->partition);
}

void offsets_revoke(struct offsets *offsets, const rd_kafka_topic_partition_list_t *partitions)
{
    forget_snapshots(offsets);
    for (const rd_kafka_topic_partition_t *each = partitions->elems;
         each < partitions->elems + partitions->cnt; each++)
        rd_kafka_topic_partition_list_del(offsets->read, each->topic, each->partition);
    offsets->advanced = false;
    for (int i = 0; i < offsets->read->cnt; i++)
        offsets->advanced |= offsets->read->elems[i].offset >= 0;
}

void offsets_note_read(struct offsets *offsets, const rd_kafka_message_t *message)
{
    for (int i = 0; i < offsets->read->cnt; i++) {
        if (offsets->read->elems[i].partition != message->partition)
            continue;
        offsets->read->elems[i].offset = message->offset + 1;
        offsets->advanced = true;
        return;
    }
}

void offsets_snapshot(struct offsets *offsets, uint64_t commit_id)
{
    size_t count = BUFFER_COUNT(&offsets->snapshots, struct snapshot);
    struct snapshot *last = count ? (struct snapshot *)(void *)offsets->snapshots.data + count - 1 : NULL;
    if (last && last->commit_id == commit_id)
        rd_kafka_topic_partition_list_destroy(last->offsets);
    else
        last = buffer_extend(&offsets->snapshots, sizeof *last);
    offsets->snapshots.failed = false;
    if (last)
        *last = (struct snapshot){commit_id, rd_kafka_topic_partition_list_copy(offsets->read)};
    offsets->advanced = !last;
}

void offsets_mark_safe(struct offsets *offsets, uint64_t commit_id)
{
    size_t count = 0;
    BUFFER_EACH (each, &offsets->snapshots, const struct snapshot) {
        if (each->commit_id > commit_id)
            break;
        set_safe(offsets, each->offsets);
        count++;
    }
    buffer_cut(&offsets->snapshots, 0, count * sizeof(struct snapshot));
}

void offsets_commit(struct offsets *offsets, struct kafka_client *client)
{
    if (!offsets->safe || offsets->safe_is_sent)
        return;
    offsets->safe_is_sent = !rd_kafka_commit_queue(client->handle, offsets->safe, client->queue, NULL, NULL);
    offsets->pending_commits += offsets->safe_is_sent;
}

void offsets_committed(struct offsets *offsets, bool ok)
{
    /* Only the result of the newest commit can be about the current `safe`. */
    if (--offsets->pending_commits)
        return;
    if (ok && offsets->safe_is_sent)
        set_safe(offsets, NULL);
    offsets->safe_is_sent = false;
}

uint64_t offsets_lag(const struct offsets *offsets, const struct kafka_client *client)
{
    uint64_t lag = 0;
    for (const rd_kafka_topic_partition_t *each = offsets->read->elems;
         each < offsets->read->elems + offsets->read->cnt; each++) {
        int64_t low, high;
        if (each->offset >= 0 &&
            !rd_kafka_get_watermark_offsets(client->handle, each->topic, each->partition, &low, &high) &&
            high > each->offset)
            lag += (uint64_t)(high - each->offset);
    }
    return lag;
}
