/* An intrusive, circular, doubly linked list. The head is a node too, and needs list_init; a member
 * node may start as all zeros. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#define CONTAINER_OF(pointer, type, member) ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

struct list {
    struct list *previous, *next;
};

static inline void list_init(struct list *head)
{
    head->previous = head->next = head;
}

static inline bool list_empty(const struct list *head)
{
    return head->next == head;
}

static inline bool list_linked(const struct list *node)
{
    return node->next != NULL;
}

/* Does nothing to a node that is in no list. */
static inline void list_remove(struct list *node)
{
    if (!list_linked(node))
        return;
    node->previous->next = node->next;
    node->next->previous = node->previous;
    node->previous = node->next = NULL;
}

/* Both take the node out of the list that it was in. */
static inline void list_append(struct list *head, struct list *node)
{
    list_remove(node);
    node->previous = head->previous;
    node->next = head;
    // NOLINTNEXTLINE(clang-analyzer-core.NullDereference): it takes a removed node for still being first
    head->previous->next = node;
    head->previous = node;
}

static inline void list_prepend(struct list *head, struct list *node)
{
    list_remove(node);
    list_append(head->next, node);
}

static inline void *list_item(const struct list *head, struct list *node, size_t offset)
{
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it cannot see that a freed item has left its list
    return node == head ? NULL : (char *)node - offset;
}

/* These yield NULL at the end of the list. */
#define LIST_FIRST_ITEM(head, type, member) ((type *)list_item(head, (head)->next, offsetof(type, member)))
#define LIST_LAST_ITEM(head, type, member) ((type *)list_item(head, (head)->previous, offsetof(type, member)))
#define LIST_NEXT_ITEM(head, item, type, member) \
    ((type *)list_item(head, (item)->member.next, offsetof(type, member)))

/* The body may remove or free `item`, but no other member. */
// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are declarators
#define LIST_EACH(item, head, type, member)                                     \
    for (type *item = LIST_FIRST_ITEM(head, type, member), *item##_next = NULL; \
         item && (item##_next = LIST_NEXT_ITEM(head, item, type, member), true); item = item##_next)
// NOLINTEND(bugprone-macro-parentheses)
