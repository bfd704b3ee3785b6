// The answers of the routes in routes.rs. Only the type checker reads this file.

/** A name or a path, as its exact bytes, percent-encoded. */
export type Key = string;
export type Kind = "directory" | "file" | "symlink" | "stub" | "other";

export interface Session { server: string; rights: string | null; may_write: boolean; may_see_history: boolean }

export interface Attributes {
  kind: Kind; size: number; modified: number; mode: number; uid: number; stamp: string; target: Key | null;
}
export type Content =
  | { type: "text"; text: string; cut: boolean }
  | { type: "image" }
  | { type: "binary" }
  | { type: "unreadable"; cause: string };
export interface Preview extends Attributes { content: Content | null }
export interface Listing { stamp: string; entries: [Key, Kind][]; omitted: number }

export interface Deletion { path: Key; deleted: string; instant: string; directory: boolean; size: number }
export interface Deleted { deleted: Deletion[]; omitted: number; unsearched: number }
export interface Version { time: string; directory: boolean; size: number; current: boolean; unlinked: string | null }
export interface Timeline { intervals: { start: string; instants: number }[]; end: string }

export interface Fork {
  path: string; key: Key; origin: string | null; origin_key: Key | null;
  made: string; changes: number | null; bytes: number | null;
}
export interface Patch {
  lines: string[]; added: number; removed: number; cut: boolean; binary: boolean;
  old_mode: string | null; new_mode: string | null;
}
export interface Change {
  kind: "added" | "modified" | "deleted" | "renamed"; path: string; from?: string; key: Key | null; patch: Patch | null;
}
export interface Diff { changes: Change[]; omitted: number; patch_error: string | null }
export interface Merged {
  merged: boolean; changes: number; conflicts: { path: string; cause: string }[]; conflict_count: number; left_out: string[];
}

export interface GraphNode {
  id: string; name: string | null; entries: number; open: boolean; garbage: boolean; in_cycle: boolean; hidden: number;
}
export interface GraphLink { from: number; to: number; name: string; home: boolean; in_cycle: boolean; tree: boolean }
export interface Graph {
  nodes: GraphNode[]; links: GraphLink[];
  directories: number; stubs: number; in_cycles: number; garbage: number; partial: boolean;
}

export interface Status {
  version: string; objects: number; indices: number; capacity_bytes: number; free_bytes: number;
  history_bytes: number; pinned_bytes: number; instants: number; oldest_instant: string | null; ladder: string;
  transactions: number; cache_bytes: number; cache_limit_bytes: number; connections: number; fids: number;
  replicas: { image: string; state: "current" | "syncing" | "failed" }[];
}
export interface Health {
  status: Status & { host_limited: boolean };
  problems: string[];
  cluster: { members: { name: string; reachable: boolean }[] } | null;
}
export interface Client {
  id: number; peer: string; uid: number | null; path: string | null; grant: number | null;
  requests: number; read_bytes: number; written_bytes: number;
}
export interface Activity {
  status: Status; clients: Client[]; commits: number;
  awaits_collector: boolean; collector_passes: number; collected_objects: number; freed_objects: number;
}
export interface Grant {
  id: number; path: string; rights: string; expires: string | null; uid: number | null; ticket: string | null; made: string;
}
export interface Quota { bytes: number | null; limit_bytes: number | null; objects: number | null; limit_objects: number | null }
export interface Consumer { name: string; present_bytes: number; past_bytes: number; frees_bytes: number }
export interface Usage { entries: Consumer[]; omitted: number; snapshots: Consumer[]; forks: Consumer[] }
export interface Cells { cells: { bytes: number; free_bytes: number; scattered_bytes: number }[]; cylinders_per_cell: number }

export interface Gets {
  session: Session; list: Listing; preview: Preview; timeline: Timeline; deleted: Deleted;
  versions: { versions: Version[]; omitted: number };
  forks: Fork[]; diff: Diff; conflicts: Merged;
  graph: Graph; health: Health; activity: Activity; grants: Grant[]; quota: Quota; usage: Usage; map: Cells;
}
export interface Posts {
  attributes: { stamp: string; attributes: (Attributes | null)[] };
  undelete: { instant: string }; restore: { instant: string }; merge: Merged; discard: null;
}
