/* How far a consumer has read in each of its partitions, and how much of that it may commit. */
#pragma once

#include "transport/kafka/kafka_client.h"

struct offsets {
    rd_kafka_topic_partition_list_t
        *read;               /* its partitions, each with the offset that comes next, if it has read any */
    bool advanced;           /* since the last snapshot */
    struct buffer snapshots; /* of `read`, each under the owner's ticket; oldest first */
    rd_kafka_topic_partition_list_t
        *safe; /* the latest whose ticket is cleared, until that is committed; or NULL */
    bool safe_is_sent;
    size_t pending_commits; /* under way */
};

void offsets_init(struct offsets *offsets);
void offsets_free(struct offsets *offsets);

void offsets_assign(struct offsets *offsets, const rd_kafka_topic_partition_list_t *partitions);

/* Forgets the snapshots too: they would overwrite what the next owner of a partition commits. */
void offsets_revoke(struct offsets *offsets, const rd_kafka_topic_partition_list_t *partitions);

void offsets_note_read(struct offsets *offsets, const rd_kafka_message_t *message);

/* Replaces the one under the same ticket. */
void offsets_snapshot(struct offsets *offsets, uint64_t commit_id);
void offsets_mark_safe(struct offsets *offsets, uint64_t commit_id);

/* The result comes as an event of the client. */
void offsets_commit(struct offsets *offsets, struct kafka_client *client);
void offsets_committed(struct offsets *offsets, bool ok);

/* The messages that follow those read, as of the last fetch. */
uint64_t offsets_lag(const struct offsets *offsets, const struct kafka_client *client);
