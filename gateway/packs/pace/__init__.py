"""PACE boards, which many makers fit."""
