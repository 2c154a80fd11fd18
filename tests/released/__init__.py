"""What each released main promised: its surface, and files that it stored.

A folder named for a commit was written by that commit's jaxeco, and is never edited. To add one,
run this from the root of the checkout, in an environment that holds that release:

    python -P tests/released/record.py tests/released/COMMIT
"""
